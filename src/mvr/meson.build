py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
if cc.get_argument_syntax() == 'msvc'
  error('mvr needs GCC or Clang, for their vector types')
endif

openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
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
engine_include = include_directories('_engine', 'include')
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
    'platform', '_engine/platform.c', dependencies: openmp, gnu_symbol_visibility: 'hidden',
  ),
]
foreach name, flags : instruction_sets
  engine += static_library(
    name, '_engine' / name + '.pyx',
    cython_args: cython_args,
    c_args: engine_args + flags,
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
  'c_api', '_library/library.pyx',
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
  exports = '-Wl,--version-script=' + meson.current_source_dir() / '_library/exports.map'
  shared_library(
    'mvr',
    link_whole: c_api,
    link_with: engine,
    link_args: drop_unused + (host_machine.system() == 'darwin' ? [] : [exports]),
    dependencies: [openmp, libm],
    install: true,
    install_dir: library_dir,
  )
  configure_file(
    input: '_library/mvr.pc.in',
    output: 'mvr.pc',
    configuration: {'version': meson.project_version()},
    install_dir: library_dir / 'pkgconfig',
    install_tag: 'runtime',
  )
endif

py.install_sources('include/mvr.h', 'include/mvr.pxi', subdir: 'mvr/include')
py.install_sources(
  '__init__.py',
  '_core.pyi',
  '_covariances.py',
  '_criterion.py',
  '_dask.py',
  '_encoder.py',
  '_estimates.py',
  '_extras.py',
  '_finish.py',
  '_fit.py',
  '_fits.py',
  '_formula.py',
  '_frames.py',
  '_input.py',
  '_labels.py',
  '_many.py',
  '_model.py',
  '_numbers.py',
  '_partitions.py',
  '_paths.py',
  '_problems.py',
  '_progress.py',
  '_resampling.py',
  '_result.py',
  '_rows.py',
  '_sample.py',
  '_scales.py',
  '_settings.py',
  '_storage.py',
  '_summary.py',
  '_tasks.py',
  '_terms.py',
  '_wald.py',
  'capi.pxd',
  'plot.py',
  'py.typed',
  'sklearn.py',
  subdir: 'mvr',
)
