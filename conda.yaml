name: lipflight
channels:
  - conda-forge
dependencies:
  - python=3.11.7
  - pip
  - pip:
      - --constraint requirements.lock
      - control>=0.10.2
      - filelock>=3.16
      - h5py>=3.12
      - jinja2>=3.1
      - matplotlib>=3.10
      - mlflow>=3.18,<4
      - numba>=0.62
      - numpy>=2.2
      - packaging>=24.2
      - pandas>=2.3
      - psutil>=6
      - pyarrow>=21
      - pydantic>=2.11
      - pyulog>=1.2
      - pyyaml>=6
      - rich>=14
      - rosbags>=0.11
      - scikit-learn>=1.7
      - scipy>=1.16
      - sqlalchemy>=2
      - typer>=0.29
