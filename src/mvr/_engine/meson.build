# The engine, as one static library for each instruction set.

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
if system != 'windows' and optimization == '0'
  # Unoptimised, the compiler keeps Cython's unused module set-up, so the linker has to drop it.
  engine_args += ['-ffunction-sections', '-fdata-sections']
  holder_args += cc.get_supported_link_arguments('-Wl,--gc-sections', '-Wl,-dead_strip')
endif
engine_include = [include_directories('base', 'platform'), public_include]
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

platform_sources = files('platform/platform.c', 'platform/threads.c')
platform_args = exact_math + (get_option('openmp').disabled() ? ['-DMVR_NO_THREADS'] : [])

# Cython runs once, and the C that it writes is compiled for each instruction set.
engine_source = custom_target(
  input: 'driver/build.pyx', output: 'build.c', depfile: 'build.c.dep', command: cython,
)
engine = []
foreach name, flags : instruction_sets
  engine += static_library(
    name, engine_source,
    c_args: engine_args + flags + [
      '-DENGINE_BUILD=mvr_private_' + name,
      '-D__pyx_module_is_main_mvr___engine__driver__build=mvr_private_is_main_' + name,
    ],
    include_directories: engine_include,
    dependencies: python_headers,
    gnu_symbol_visibility: 'hidden',
    override_options: overrides,
    pic: true,
  )
endforeach
