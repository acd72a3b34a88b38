project(
  'block-cholesky',
  'c', 'cython',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>= 1.3.0',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

install_subdir(
  'bcd',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['__pycache__', '_kernels/__pycache__', '_solver/__pycache__',
                        '_search/__pycache__', '_command/__pycache__'],
)
subdir('src')
