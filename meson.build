project(
  'mean-variance-regression', 'c', 'cython',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>=1.2.0',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

subdir('src/mvr')
