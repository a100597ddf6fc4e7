site_name: torchrisk
nav:
  - index.md
  - choosing.md
  - conventions.md
  - losses.md
  - metrics.md
  - transformers.md
  - ppo.md
  - training.md
  - constraints.md
  - environments.md
  - rollouts.md
  - optimizers.md
  - estimators.md
  - scaling.md
  - command.md
  - recipes.md
  - benchmarks.md
  - comparison.md
  - papers.md
  - architecture.md
  - api.md
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            filters: ["!^_", "!^on_", "!_step$", "!_dataloader$", "!extra_", "!^setup$"]
            show_root_heading: true
            show_source: false
            show_bases: false
