project(
  'block-cholesky',
  'c', 'cython',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>= 1.3.0',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

caches = ['__pycache__', 'plot/__pycache__']
foreach layer : ['command', 'common', 'estimators', 'inputs', 'kernels', 'long', 'model',
                 'parallel', 'search', 'series', 'solver', 'tables']
  caches += '_@0@/__pycache__'.format(layer)
endforeach
install_subdir(
  'bcd',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: caches,
)
subdir('src')
