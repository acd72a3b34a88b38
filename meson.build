project(
  'block-cholesky',
  'c', 'cython',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>= 1.3.0',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

# Any folder may come to hold a cache, and Meson has no patterns.
list_caches = '''
import os, sys
os.chdir(sys.argv[1])
for folder, _, _ in os.walk("bcd"):
    print(os.path.relpath(os.path.join(folder, "__pycache__"), "bcd"))
'''
source = meson.current_source_dir()
caches = run_command(py, '-c', list_caches, source, check: true).stdout().split()
install_subdir(
  'bcd',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: caches,
)
subdir('src')
