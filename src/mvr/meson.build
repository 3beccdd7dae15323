cc = meson.get_compiler('c')
system = host_machine.system()
if not cc.compiles('typedef double vec __attribute__((vector_size(16)));', name: 'vector types')
  error('''mvr needs the vector types of GCC or Clang, which this compiler (@0@) lacks.
On Windows, either
  - add "C++ Clang tools for Windows" in the Visual Studio Installer, and in its
    "x64 Native Tools Command Prompt" run: set CC=clang-cl
  - or install mingw-w64's GCC, as from MSYS2, put it on the PATH, and run: set CC=gcc
Then install mvr again.'''.format(cc.get_id()))
endif
py = import('python').find_installation(pure: false)

# The threads are mvr's own, and OpenMP is only asked for its limit. That is left out on macOS and
# Windows, where a second copy of its runtime can stop the process.
openmp = dependency(
  'openmp', language: 'c', required: get_option('openmp').disable_auto_if(system != 'linux'),
)
system_libraries = []
if system != 'windows'
  system_libraries += [dependency('threads'), cc.find_library('m', required: false)]
endif

cython_args = [
  '-I', meson.project_source_root() / 'src',
  '-X', 'language_level=3,cdivision=True,auto_pickle=False,emit_code_comments=False',
]
prefix = cc.get_id() == 'clang-cl' ? '/clang:' : ''
common_args = []
binding_args = []
link_args = []
if system == 'windows' and cc.get_id() != 'clang-cl'
  common_args += ['-DMS_WIN64=']  # which Python before 3.12 defines only for MSVC
  link_args += cc.get_supported_link_arguments('-static-libgcc')
endif
if cc.get_id() == 'gcc' and get_option('optimization') == '3'
  # The kernels are vectorised by hand, so the rest of -O3 adds half to the build and no speed.
  common_args += ['-O2', '-fno-inline-functions']
  binding_args += '-O1'
endif

engine_args = common_args + [
  '-DCYTHON_NO_PYINIT_EXPORT', prefix + '-fno-math-errno', prefix + '-ffp-contract=fast',
]
if cc.get_id() == 'gcc'
  engine_args += cc.get_supported_arguments(
    '-fpeel-loops', '-ftree-vectorize', '-fvect-cost-model=cheap',
    '-fno-tree-loop-distribute-patterns',  # or it clears a tile's registers through memory
    '--param=vect-epilogues-nomask=0',  # short loops are many, and lose by a second vector width
  )
endif
if system != 'windows' and get_option('optimization') == '0'
  # Unoptimised, the compiler keeps Cython's unused module set-up, so the linker has to drop it.
  engine_args += ['-ffunction-sections', '-fdata-sections']
  link_args += cc.get_supported_link_arguments('-Wl,--gc-sections', '-Wl,-dead_strip')
endif
engine_include = include_directories('_engine/base', '_engine/platform', 'include')
# The C that Cython writes includes Python.h, though the engine calls nothing in it.
python_headers = py.dependency().partial_dependency(compile_args: true, includes: true)
if cc.get_id() == 'clang-cl'
  engine_args += ['-DPy_NO_ENABLE_SHARED']  # or Python.h names a library to link
endif

instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': [
      '-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma', prefix + '-mprefer-vector-width=256',
    ],
  }
  if system == 'windows' and cc.get_id() == 'gcc'
    # There GCC does not align the stack for wide vectors (its bug 54412).
    engine_args += '-Wa,-muse-unaligned-vector-move'
    if not cc.has_argument(engine_args[-1])
      error('mvr needs a mingw-w64 with binutils 2.38 or later')
    endif
  endif
endif

only = get_option('instruction_set')
if only not in instruction_sets and only != 'all'
  error('-Dinstruction_set=@0@ needs x86-64; use baseline'.format(only))
elif only != 'all'
  level = {'baseline': 0, 'avx2': 1, 'avx512': 2}[only]
  instruction_sets = {only: instruction_sets[only]}
  add_project_arguments('-DONLY_LEVEL=@0@'.format(level), language: 'c')
endif

platform = {}
# libmvr links no OpenMP, so that it can be copied alone.
foreach user, dependencies : {'python': [openmp], 'library': []}
  platform += {user: static_library(
    'platform_' + user, '_engine/platform/platform.c', '_engine/platform/threads.c',
    c_args: get_option('openmp').disabled() ? ['-DMVR_NO_THREADS'] : [],
    dependencies: dependencies + system_libraries,
    gnu_symbol_visibility: 'hidden',
  )}
endforeach

# Cython runs once, and the C that it writes is compiled for each instruction set.
engine_source = custom_target(
  input: '_engine/driver/build.pyx',
  output: 'build.c',
  depfile: 'build.c.dep',
  command: [meson.get_compiler('cython').cmd_array(), '-M', cython_args, '@INPUT@', '-o', '@OUTPUT@'],
)
engine = []
foreach name, flags : instruction_sets
  engine += static_library(
    name, engine_source,
    c_args: engine_args + flags + [
      '-DENGINE_BUILD=engine_' + name,
      '-D__pyx_module_is_main_mvr___engine__driver__build=is_main_' + name,
    ],
    include_directories: engine_include,
    dependencies: python_headers,
    gnu_symbol_visibility: 'hidden',
  )
endforeach

py.extension_module(
  '_core', '_core.pyx',
  cython_args: cython_args,
  c_args: common_args + binding_args + [
    '-DBUILDS_LIBRARY=@0@'.format(get_option('libmvr').to_int()),
    '-DLINKS_OPENMP=@0@'.format(openmp.found().to_int()),
  ],
  include_directories: engine_include,
  link_with: [engine, platform['python']],
  link_args: link_args,
  dependencies: [openmp, system_libraries],
  limited_api: '3.11',
  install: true,
  subdir: 'mvr',
)

c_api = static_library(
  'c_api', '_c_api/library.pyx',
  cython_args: cython_args,
  c_args: engine_args + [
    '-DMVR_EXPORTS', '-DMVR_VERSION_STRING="@0@"'.format(meson.project_version()),
  ],
  include_directories: engine_include,
  dependencies: python_headers,
  gnu_symbol_visibility: 'hidden',
)

py.extension_module(
  'capi', 'capi.pyx',
  cython_args: cython_args,
  c_args: common_args,
  include_directories: engine_include,
  link_with: [c_api, engine, platform['python']],
  link_args: link_args + (system == 'linux' ? ['-Wl,--exclude-libs,ALL'] : []),
  dependencies: [openmp, system_libraries],
  limited_api: '3.11',
  install: true,
  subdir: 'mvr',
)

if get_option('libmvr')
  library_dir = py.get_install_dir() / 'mvr/lib'
  if system not in ['windows', 'darwin']
    link_args += '-Wl,--version-script=' + meson.current_source_dir() / '_c_api/exports.map'
    link_args += cc.get_supported_link_arguments('-Wl,-z,nodelete')  # for its idle workers
  endif
  shared_library(
    'mvr',
    name_prefix: 'lib',
    link_whole: c_api,
    link_with: [engine, platform['library']],
    link_args: link_args,
    dependencies: system_libraries,
    install: true,
    install_dir: library_dir,
  )
  configure_file(
    input: '_c_api/mvr.pc.in',
    output: 'mvr.pc',
    configuration: {
      'version': meson.project_version(),
      'rpath': system == 'windows' ? '' : '-Wl,-rpath,${libdir} ',
    },
    install_dir: library_dir / 'pkgconfig',
    install_tag: 'runtime',
  )
endif

py.install_sources('include/mvr.h', 'include/mvr.pxi', subdir: 'mvr/include')
py.install_sources(
  '__init__.py', '_core.pyi', '_pickled.py', 'capi.pxd', 'plot.py', 'py.typed', 'sklearn.py',
  subdir: 'mvr',
)
foreach folder : ['_api', '_backends', '_data', '_inference', '_model', '_results']
  install_subdir(
    folder,
    install_dir: py.get_install_dir() / 'mvr',
    exclude_directories: '__pycache__',
    install_tag: 'python-runtime',
  )
endforeach
