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
)
engine_include = include_directories('_engine')

instruction_sets = {'baseline': []}
dispatch_args = []
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {'avx2': ['-mavx2', '-mfma']}
  dispatch_args += '-DENGINE_HAS_AVX2=1'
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
    dependencies: py.dependency().partial_dependency(compile_args: true, includes: true),
    gnu_symbol_visibility: 'hidden',
  )
endforeach
drop_unused = cc.get_supported_link_arguments('-Wl,--gc-sections', '-Wl,-dead_strip')

py.extension_module(
  '_core', '_core.pyx',
  cython_args: cython_args,
  c_args: dispatch_args,
  include_directories: engine_include,
  link_with: engine,
  link_args: drop_unused,
  dependencies: [openmp, libm],
  install: true,
  subdir: 'mvr',
)

py.install_sources(
  '__init__.py',
  '_core.pyi',
  '_covariances.py',
  '_criterion.py',
  '_estimates.py',
  '_extras.py',
  '_fit.py',
  '_frames.py',
  '_input.py',
  '_labels.py',
  '_many.py',
  '_model.py',
  '_numbers.py',
  '_problems.py',
  '_resampling.py',
  '_result.py',
  '_rows.py',
  '_sample.py',
  '_scales.py',
  '_settings.py',
  '_summary.py',
  '_terms.py',
  '_wald.py',
  'py.typed',
  subdir: 'mvr',
)
