cc = meson.get_compiler('c')

cython_args = [
  '-Xboundscheck=@0@'.format(get_option('boundscheck') ? 'True' : 'False'),
  '-Xwraparound=False',
  '-Xinitializedcheck=False',
  '-Xcdivision=True',
  '-Xauto_pickle=False',
]

# Every kernel is compiled once for each instruction set; bcd._kernels picks one at import.
common_args = cc.get_supported_arguments('-fno-math-errno', '-fno-trapping-math')
instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  if cc.get_argument_syntax() == 'msvc'
    instruction_sets += {'avx2': ['/arch:AVX2']}
  else
    instruction_sets += {'avx2': ['-mavx2', '-mfma', '-ffp-contract=fast']}
  endif
endif

py.extension_module('cpu', 'common/cpu.pyx', subdir: 'bcd/_kernels', install: true)

# Two modules cannot share a name, so each build gets a stub that includes the kernels.
search_path = ['-I', meson.current_source_dir()]
foreach folder : ['common', 'factor', 'sparse', 'glasso', 'lasso', 'descent', 'convex']
  search_path += ['-I', meson.current_source_dir() / folder]
endforeach
foreach instruction_set, simd_args : instruction_sets
  name = 'solver_' + instruction_set
  py.extension_module(
    name,
    configure_file(input: 'variant.pyx.in', output: name + '.pyx', copy: true),
    c_args: common_args + simd_args,
    cython_args: cython_args + search_path,
    include_directories: 'common',
    subdir: 'bcd/_kernels',
    install: true,
  )
endforeach
