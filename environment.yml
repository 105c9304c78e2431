name: hippylib-psvgd
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - fenics-dolfin=2019.1.0  # brings a C++ compiler, MPI, PETSc and SLEPc
  - mpi4py
  - petsc4py
  - slepc4py
  - numpy
  - scipy
  - h5py
  - matplotlib-base
  - chardet>=7.4
  - meshio>=5.3,<6
  - openpyxl>=3.1
  - python-dateutil
  - threadpoolctl
  - tqdm
  - arviz
  - setuptools<81  # FEniCS 2019.1 imports pkg_resources
  - pip
  - pip:
      - hippylib==3.2.0
      - .
variables:
  OMP_NUM_THREADS: "1"  # MUMPS refuses a factor that was made with another number of threads.
