project('rolling-mvr', 'c', 'cython')

py = import('python').find_installation(pure: false)
mvr_include = run_command(py, '-c', 'import mvr; print(mvr.get_include())', check: true).stdout().strip()

py.extension_module(
  'rolling_mvr', 'rolling_mvr.pyx',
  cython_args: ['-I', mvr_include / '../..'],
  c_args: ['-I' + mvr_include],
  dependencies: dependency('openmp', language: 'c', required: false),
  install: true,
)
