project(
  'mean-variance-regression', 'c', 'cython',
  version: '0.5.0',
  license: 'MIT',
  meson_version: '>=1.4.0',
  # Wheels turn the limited API on. It is off here because a free-threaded Python refuses it.
  default_options: [
    'buildtype=release', 'c_std=gnu11', 'libdir=lib', 'python.allow_limited_api=false',
  ],
)

subdir('src/mvr')
