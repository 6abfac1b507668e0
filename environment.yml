# From the root of a clone:  conda env create -f environment.yml && conda activate covsteer
name: covsteer
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - numpy>=2.0
  - scipy>=1.13
  - cvxpy>=1.6
  - clarabel>=0.11
  - matplotlib-base>=3.9
  - pyyaml>=6
  - cyipopt
  - h5py # Only for MATLAB's v7.3 files.
  - jupyterlab
  - nodejs # Its npm fetches the Python that the book's live page runs.
  - pip
  - pip:
      - mosek # Used only if it is licensed.
      - -e .[book]
