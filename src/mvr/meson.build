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
builds_package = get_option('python_package')
if not builds_package and not get_option('libmvr')
  error('-Dlibmvr=false needs -Dpython_package=true, or there is nothing to build')
endif

system_libraries = []
if system != 'windows'
  system_libraries += [dependency('threads'), cc.find_library('m', required: false)]
endif

# Another project's debug build should not get an engine that is many times slower.
optimization = meson.is_subproject() ? '3' : get_option('optimization')
overrides = ['optimization=' + optimization]

cython_args = [
  '-I', meson.project_source_root() / 'src',
  # Each has a module `shortcuts`, and the first that is found is used.
  '-I', meson.current_source_dir() / '_engine/accelerators',
  '-I', meson.current_source_dir() / '_engine/solve/plain',
  '-X', 'language_level=3,cdivision=True,auto_pickle=False,emit_code_comments=False',
  '-X', 'freethreading_compatible=True',
]
if get_option('debug')
  cython_args += '--line-directives'  # so that gdb and gcov report the lines of the .pxd files
endif
prefix = cc.get_id() == 'clang-cl' ? '/clang:' : ''
# These follow any CFLAGS, and any flags of a parent project. Under fast math NaN would pass every
# check, and the linker would add code that flushes subnormal numbers for the whole process.
exact_math = []
foreach name : ['fast-math', 'finite-math-only', 'associative-math', 'reciprocal-math']
  exact_math += prefix + '-fno-' + name
endforeach
exact_math += prefix + '-fsigned-zeros'
if cc.get_id() == 'gcc'  # Clang does not need it, and takes it to ask for slow, strict exceptions
  exact_math += '-fno-unsafe-math-optimizations'
endif
common_args = exact_math
binding_args = []
holder_args = []  # what any program or module that holds the library's code must be linked with
# Only a later -O undoes what -Ofast adds to the link.
link_args = cc.get_argument_syntax() == 'gcc' ? exact_math + ['-O2'] : []
if system == 'windows' and cc.get_id() != 'clang-cl'
  common_args += ['-DMS_WIN64=']  # which Python before 3.12 defines only for MSVC
  holder_args += cc.get_supported_link_arguments('-static-libgcc')
endif
if cc.get_id() == 'gcc' and optimization == '3'
  # The kernels are vectorised by hand, so the rest of -O3 adds half to the build and no speed.
  common_args += ['-O2', '-fno-inline-functions']
  binding_args += '-O1'
endif

# The C that Cython writes includes Python.h, though the engine calls nothing in it.
python_headers = py.dependency().partial_dependency(compile_args: true, includes: true)
cython = [meson.get_compiler('cython').cmd_array(), '-M', cython_args, '@INPUT@', '-o', '@OUTPUT@']
public_include = include_directories('include')

subdir('_engine')
subdir('_c_api')
if not builds_package
  subdir_done()
endif

# The threads are mvr's own, and OpenMP is only asked for its limit. That is left out on macOS and
# Windows, where a second copy of its runtime can stop the process.
openmp = dependency(
  'openmp', language: 'c', required: get_option('openmp').disable_auto_if(system != 'linux'),
)
python_platform = static_library(
  'python_platform', platform_sources,
  c_args: platform_args,
  dependencies: [openmp, system_libraries],
  gnu_symbol_visibility: 'hidden',
)

py.extension_module(
  '_core', '_core.pyx',
  cython_args: cython_args,
  c_args: common_args + binding_args + [
    '-DBUILDS_LIBRARY=@0@'.format(get_option('libmvr').to_int()),
    '-DLINKS_OPENMP=@0@'.format(openmp.found().to_int()),
  ],
  include_directories: engine_include,
  link_with: [engine, python_platform],
  link_args: link_args + holder_args,
  dependencies: [openmp, system_libraries],
  limited_api: '3.11',
  install: true,
  subdir: 'mvr',
)

py.extension_module(
  'capi', 'capi.pyx',
  cython_args: cython_args,
  c_args: common_args,
  include_directories: engine_include,
  link_with: [c_api['static'], engine, python_platform],
  link_args: link_args + holder_args,
  dependencies: [openmp, system_libraries],
  limited_api: '3.11',
  install: true,
  subdir: 'mvr',
)

py.install_sources('include/mvr.h', 'include/mvr.pxi', subdir: 'mvr/include')
py.install_sources(
  '__init__.py', '_core.pyi', '_pickled.py', 'capi.pxd', 'plot.py', 'py.typed', 'sklearn.py',
  subdir: 'mvr',
)
foreach folder : ['_api', '_backends', '_common', '_data', '_inference', '_model', '_results', '_saving']
  install_subdir(
    folder,
    install_dir: py.get_install_dir() / 'mvr',
    exclude_directories: '__pycache__',
    exclude_files: 'meanings.pxd',
    install_tag: 'python-runtime',
  )
endforeach
