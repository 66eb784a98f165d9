site_name: copulalik
strict: true
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            # One entry under "Args" may describe several arguments, which the parser warns of.
            docstring_options: {warnings: false}
nav:
  - index.md
  - choosing.md
  - data.md
  - fitting.md
  - plans.md
  - populations.md
  - copulas.md
  - discrete.md
  - counts-and-samples.md
  - mixtures.md
  - regression.md
  - groups.md
  - relations.md
  - missing-data.md
  - selection.md
  - extending.md
  - ranks.md
  - testing.md
  - results.md
  - commands.md
  - mathematics.md
  - accuracy.md
  - performance.md
  - scaling.md
  - moving-over.md
  - troubleshooting.md
  - api.md
  - citing.md
  - contributing.md
