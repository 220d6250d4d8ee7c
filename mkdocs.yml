site_name: treeilqr
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py*"
theme: readthedocs
hooks: [docs/pages.py]
validation: { anchors: warn, omitted_files: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: { warnings: false } # one entry may describe several arguments
nav:
  - index.md
  - tutorial.md
  - modelling.md
  - closed-loop.md
  - uncertainty.md
  - fitting.md
  - do-mpc.md
  - export.md
  - backends.md
  - method.md
  - trust.md
  - performance.md
  - plugins.md
  - architecture.md
  - reference.md
