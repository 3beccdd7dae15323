py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
if cc.get_argument_syntax() == 'msvc'
  error('mvr needs GCC or Clang, for their vector types')
endif

openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
threads = openmp.found() ? dependency('threads') : []
libm = cc.find_library('m', required: false)

cython_args = [
  '-I', meson.project_source_root() / 'src',
  '-X', 'language_level=3,cdivision=True,auto_pickle=False',
]
# A section for each function lets the linker drop the unused module set-up that Cython writes.
engine_args = ['-DCYTHON_NO_PYINIT_EXPORT'] + cc.get_supported_arguments(
  '-ffunction-sections', '-fdata-sections', '-fno-math-errno', '-ffp-contract=fast',
  '-fno-tree-loop-distribute-patterns',  # or GCC clears a tile's registers through memory
  '--param=vect-epilogues-nomask=0',  # short loops are many, and lose by a second vector width
)
engine_include = include_directories('_engine/base', 'include')
# The C that Cython writes includes Python.h, though the engine calls nothing in it.
python_headers = py.dependency().partial_dependency(compile_args: true, includes: true)

instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma', '-mprefer-vector-width=256'],
  }
endif

engine = [
  static_library(
    'platform', '_engine/base/platform.c', '_engine/base/threads.c',
    dependencies: [openmp, threads],
    gnu_symbol_visibility: 'hidden',
  ),
]
# Cython runs once, and the C that it writes is compiled for each instruction set.
engine_source = custom_target(
  input: '_engine/driver/build.pyx',
  output: 'build.c',
  depfile: 'build.c.dep',
  command: [meson.get_compiler('cython').cmd_array(), '-M', cython_args, '@INPUT@', '-o', '@OUTPUT@'],
)
foreach name, flags : instruction_sets
  engine += static_library(
    name, engine_source,
    c_args: engine_args + flags + [
      '-DENGINE_BUILD=engine_' + name,
      '-DPyInit_build=PyInit_' + name,
      '-D__pyx_module_is_main_mvr___engine__driver__build=is_main_' + name,
    ],
    include_directories: engine_include,
    dependencies: python_headers,
    gnu_symbol_visibility: 'hidden',
  )
endforeach
drop_unused = cc.get_supported_link_arguments('-Wl,--gc-sections', '-Wl,-dead_strip')

py.extension_module(
  '_core', '_core.pyx',
  cython_args: cython_args,
  c_args: ['-DBUILDS_LIBRARY=@0@'.format(get_option('libmvr').to_int())],
  include_directories: engine_include,
  link_with: engine,
  link_args: drop_unused,
  dependencies: [openmp, libm],
  install: true,
  subdir: 'mvr',
)

c_api = static_library(
  'c_api', '_c_api/library.pyx',
  cython_args: cython_args,
  c_args: engine_args + [
    '-DMVR_VERSION_STRING="@0@"'.format(meson.project_version()),
  ],
  include_directories: engine_include,
  dependencies: python_headers,
  gnu_symbol_visibility: 'hidden',
)

py.extension_module(
  'capi', 'capi.pyx',
  cython_args: cython_args,
  include_directories: engine_include,
  link_with: [c_api, engine],
  link_args: drop_unused + cc.get_supported_link_arguments('-Wl,--exclude-libs,ALL'),
  dependencies: [openmp, libm],
  install: true,
  subdir: 'mvr',
)

if get_option('libmvr')
  library_dir = py.get_install_dir() / 'mvr/lib'
  exports = '-Wl,--version-script=' + meson.current_source_dir() / '_c_api/exports.map'
  stay_loaded = cc.get_supported_link_arguments('-Wl,-z,nodelete')  # for its idle workers
  shared_library(
    'mvr',
    link_whole: c_api,
    link_with: engine,
    link_args: drop_unused + stay_loaded + (host_machine.system() == 'darwin' ? [] : [exports]),
    dependencies: [openmp, libm],
    install: true,
    install_dir: library_dir,
  )
  configure_file(
    input: '_c_api/mvr.pc.in',
    output: 'mvr.pc',
    configuration: {'version': meson.project_version()},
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
