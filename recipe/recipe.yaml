# FEniCS is no requirement: a user adds the one that the model is written for, or none.
context:
  version: 0.1.0

package:
  name: hippylib-psvgd
  version: ${{ version }}

source:
  path: ..

build:
  noarch: python
  script: python -m pip install --no-deps --no-build-isolation .
  python:
    entry_points:
      - psvgd = hippylib_psvgd.cli:main

requirements:
  host:
    - python >=3.10
    - pip
    - setuptools >=61
  run:
    - __unix
    - python >=3.10
    - numpy >=1.22
    - scipy >=1.9
    - h5py >=3.5
    - matplotlib-base >=3.6
    - chardet >=7.4
    - meshio >=5.3,<6
    - openpyxl >=3.1
    - python-dateutil
    - threadpoolctl
    - tqdm
  run_constraints:
    - arviz >=0.17
    - fenics-dolfin 2019.*
    - fenics-dolfinx >=0.10,<0.12

tests:
  - python:
      imports:
        - hippylib_psvgd
      pip_check: true  # Fails if pyproject.toml requires more than this recipe.
  - script:
      - python -c "import hippylib_psvgd as p; assert p.__version__ == '${{ version }}'"
      - psvgd diffusion --tolerance 0.1
      - test -s out/result.h5

about:
  summary: Projected Stein variational gradient descent for hIPPYlib and FEniCS
  license: GPL-2.0-only
  license_file: LICENSE
