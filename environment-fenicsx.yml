# hIPPYlibX is on no registry: put a checkout of it on PYTHONPATH (see docs/install.md).
name: hippylib-psvgd-fenicsx
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.10,<0.12  # brings a C compiler, MPI and PETSc
  - cxx-compiler  # for the accelerated solves
  - mpi4py
  - petsc=*=real*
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
  - pip
  - pip:
      - .
variables:
  OMP_NUM_THREADS: "1"  # MUMPS refuses a factor that was made with another number of threads.
