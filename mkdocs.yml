site_name: torchrisk
nav:
  - Getting started:
      - index.md
      - getting-started.md
      - choosing.md
  - Guides to models and decisions:
      - losses.md
      - metrics.md
      - constraints.md
      - market-risk.md
      - transformers.md
      - estimators.md
      - optimizers.md
  - Guides to policies:
      - ppo.md
      - pathwise.md
      - training.md
      - environments.md
      - rollouts.md
  - Reference:
      - conventions.md
      - command.md
      - scaling.md
      - api.md
      - papers.md
      - architecture.md
  - Results:
      - recipes.md
      - benchmarks.md
      - comparison.md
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
