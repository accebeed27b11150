site_name: qlbig
site_description: Large sparse quasi-linear, Sylvester and Lyapunov matrix equations, solved in low-rank form

theme:
  name: readthedocs
  highlightjs: false # it would load a script from the network

nav:
  - Home: index.md
  - Solving:
      - The equation and f: equation.md
      - Accuracy and troubleshooting: accuracy.md
      - Options: options.md
      - Speed and memory: tuning.md
      - Singular mass matrices: descriptor.md
      - C and D of full rank: full-rank.md
      - Gramians and model reduction: control.md
      - Models as they come: models.md
      - Regulators and filters: riccati.md
      - Pictures: pictures.md
      - Coming from SciPy, pyMOR or M-M.E.S.S.: migrating.md
  - Files and jobs:
      - Problem files and the command line: command-line.md
      - Matrix files: matrix-files.md
      - The result format: result-format.md
      - Batch jobs: batch.md
      - MPI: mpi.md
  - Applications:
      - Masonry: masonry.md
      - A PDE with a nonlocal term: nonlocal-pde.md
      - Bilinear Gramians: bilinear-gramian.md
  - Reference:
      - API: api.md
      - Benchmarks: benchmarks.md
      - Benchmarks for nonlinear f: nonlinear-benchmarks.md
      - How it works: how-it-works.md
      - Architecture: architecture.md

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]
