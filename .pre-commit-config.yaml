# The hooks run the tools in .venv, at the versions of the lock. `make lint` installs them.
default_install_hook_types: [pre-commit, pre-push]
default_stages: [pre-commit]
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      # These read the whole project, so they wait for a push.
      - id: lint-and-docs
        name: make lint docs
        entry: make --keep-going lint docs
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
