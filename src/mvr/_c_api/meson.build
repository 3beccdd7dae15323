# The C library, shared and static, and the files by which other projects find it.

c_api_source = custom_target(
  input: 'library.pyx', output: 'library.c', depfile: 'library.c.dep', command: cython,
)
# A module that links mvr statically should not export it, or two copies would stand in for each other.
c_api = {}
foreach kind, visibility : {'shared': '-DMVR_EXPORTS', 'static': '-DMVR_HIDDEN'}
  c_api += {kind: static_library(
    'c_api_' + kind, c_api_source,
    c_args: engine_args + [
      visibility,
      '-DMVR_VERSION_STRING="@0@"'.format(meson.project_version()),
      '-D__pyx_module_is_main_mvr___c_api__library=mvr_private_is_main',
    ],
    include_directories: engine_include,
    dependencies: python_headers,
    gnu_symbol_visibility: 'hidden',
    override_options: overrides,
    pic: true,
  )}
endforeach
if not get_option('libmvr')
  subdir_done()
endif

# This copy links no OpenMP, so that the library can be copied alone.
library_platform = static_library(
  'platform', platform_sources,
  c_args: platform_args,
  dependencies: system_libraries,
  gnu_symbol_visibility: 'hidden',
  override_options: overrides,
  pic: true,
)

export_args = []
stays_loaded = []  # the library pins itself too, once it starts a thread
if system not in ['windows', 'darwin']
  stays_loaded += cc.get_supported_link_arguments('-Wl,-z,nodelete')
  export_args += '-Wl,--version-script=' + meson.current_source_dir() / 'exports.map'
endif

# A subproject's static library ends up inside its parent, which then has nothing of ours to install.
links_statically = get_option('default_library') == 'static'
installs = not (meson.is_subproject() and links_statically)
shared_options = {}
if builds_package
  # A wheel can hold no symbolic link, so there the library has one name, without a version.
  lib_dir = py.get_install_dir() / 'mvr/lib'
  shared_options += {'install_dir': lib_dir}
  layout = {'include': '../include', 'shared': '.'}
else
  lib_dir = get_option('libdir')
  if system != 'windows'  # where a version would change the DLL's name
    shared_options += {'version': meson.project_version(), 'soversion': '0'}
  endif
  fs = import('fs')
  layout = {}
  foreach name, folder : {'include': 'includedir', 'shared': system == 'windows' ? 'bindir' : 'libdir'}
    layout += {name: fs.relative_to(
      get_option('prefix') / get_option(folder), get_option('prefix') / lib_dir,
    ).replace('\\', '/')}
  endforeach
endif

libmvr = shared_library(
  'mvr',
  name_prefix: 'lib',
  link_whole: c_api['shared'],
  link_with: [engine, library_platform],
  link_args: link_args + holder_args + stays_loaded + export_args,
  dependencies: system_libraries,
  install: installs,
  kwargs: shared_options,
)
libmvr_static = static_library(
  'mvr',
  link_whole: [c_api['static'], engine, library_platform],
  install: installs,
  install_dir: lib_dir,
)
# For pkg-config, whose users accept only a plain -l, which would find the shared library first.
static_library(
  'mvr_static',
  link_whole: [c_api['static'], engine, library_platform],
  build_by_default: installs,
  install: installs,
  install_dir: lib_dir,
)

# The first is also what a parent gets that does not say which it wants.
foreach static : [links_statically, not links_statically]
  found = declare_dependency(
    include_directories: public_include,
    link_with: static ? libmvr_static : libmvr,
    link_args: static ? holder_args + stays_loaded : [],
    dependencies: static ? system_libraries : [],
    version: meson.project_version(),
  )
  meson.override_dependency('mvr', found, static: static)
endforeach
if not installs
  subdir_done()
endif

if not builds_package
  install_headers('../include/mvr.h')
endif
install_data(
  meson.project_source_root() / 'LICENSE',
  install_dir: (builds_package ? py.get_install_dir() / 'mvr/share' : get_option('datadir')) / 'licenses/mvr',
)

# Every path in these files starts from the file's own folder, so that the prefix can be moved.
static_needs = holder_args + (system == 'windows' ? [] : ['-pthread', '-lm'])
has_run_path = system != 'windows' and (builds_package or get_option('prefix') != '/usr')
suffix = {'windows': 'dll', 'darwin': 'dylib'}.get(system, 'so')
shared_name = 'libmvr.' + suffix
soname = shared_name
if shared_options.has_key('soversion')
  soname = system == 'darwin' ? 'libmvr.0.dylib' : 'libmvr.so.0'
  shared_name = system == 'darwin' ? soname : 'libmvr.so.' + meson.project_version()
endif
if system == 'darwin' and not builds_package
  # Meson gives the installed library an absolute name, with which the prefix could not be moved.
  meson.add_install_script(
    'sh', '-c', 'install_name_tool -id "@rpath/$0" "$MESON_INSTALL_DESTDIR_PREFIX/$1/$0"',
    soname, fs.relative_to(get_option('prefix') / lib_dir, get_option('prefix')),
  )
endif
values = layout + {
  'version': meson.project_version(),
  'rpath': has_run_path ? '-Wl,-rpath,${libdir} ' : '',
  'static_needs': ' '.join(static_needs),
  'static_list': ';'.join(stays_loaded + static_needs),
  'shared_name': shared_name,
  'soname': (system == 'darwin' ? '@rpath/' : '') + soname,
  'import_name': cc.get_argument_syntax() == 'msvc' ? 'libmvr.lib' : 'libmvr.dll.a',
}
foreach folder, names : {
  'pkgconfig': ['mvr.pc', 'mvr-static.pc'],
  'cmake/mvr': ['mvrConfig.cmake', 'mvrConfigVersion.cmake'],
}
  foreach name : names
    configure_file(
      input: name + '.in',
      output: name,
      configuration: values,
      install_dir: lib_dir / folder,
      install_tag: 'devel',
    )
  endforeach
endforeach
