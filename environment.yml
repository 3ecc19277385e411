# In the checkout: conda env create -f environment.yml && conda activate fdal
name: fdal
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - petsc=*=real*  # the real builds have hypre and MUMPS
  - petsc4py
  - mpich
  - cffi
  - numpy>=2
  - scipy>=1.13
  - meshio>=5.3.5
  - h5py
  - matplotlib-base
  - psutil
  - threadpoolctl
  - python-gmsh
  - vtk-base>=9.4
  - pytest
  - pytest-xdist
  - pip
  - pip:
      - .
