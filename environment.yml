# conda env create -f environment.yml && conda activate fracpde
name: fracpde
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc * real_*
  - mpich
  - libblas * *openblas
  - charset-normalizer>=3.3
  - h5py>=3.10
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  # Its builds for Python's stable ABI cannot be imported beside some of petsc4py's.
  - netcdf4>=1.7 *py312*
  - numpy>=1.26
  - openpyxl>=3.1
  - psutil>=5.9
  - scipy>=1.11
  - setuptools
  - threadpoolctl>=3.2
  - pip
  - pip:
      - -e .
