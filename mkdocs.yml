site_name: qlbig
site_description: Large sparse quasi-linear, Sylvester and Lyapunov matrix equations, solved in low-rank form

theme:
  name: readthedocs
  highlightjs: false # it would load a script from the network

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - LowRank, Result and the signs: basics.md
  - Guides to equations:
      - The quasi-linear equation: equation.md
      - Singular mass matrices: descriptor.md
      - C and D of full rank: full-rank.md
      - Pictures: pictures.md
      - Coming from SciPy, pyMOR or M-M.E.S.S.: migrating.md
  - Guides to control:
      - Gramians and model reduction: control.md
      - Models as they come: models.md
      - Regulators and filters: riccati.md
  - Guides to running:
      - Accuracy and troubleshooting: accuracy.md
      - Speed and memory: tuning.md
      - Problem files and the command line: command-line.md
      - Batch jobs: batch.md
      - MPI: mpi.md
  - Guides to applications:
      - Masonry: masonry.md
      - A PDE with a nonlocal term: nonlocal-pde.md
      - Bilinear Gramians: bilinear-gramian.md
  - Reference:
      - API: api.md
      - Options: options.md
      - Matrix files: matrix-files.md
      - Result and checkpoint files: result-format.md
      - Benchmarks: benchmarks.md
  - How it works:
      - The methods: how-it-works.md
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
