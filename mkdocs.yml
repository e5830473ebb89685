site_name: fktorch
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - fenced_code
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            members: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warnings: false}
nav:
  - index.md
  - getting-started.md
  - how-it-works.md
  - choosing.md
  - trust.md
  - Examples:
      - examples/heat-sink.md
      - examples/heater-block.md
      - examples/chip.md
      - examples/torch.md
      - examples/cube-capacitance.md
      - examples/european-call.md
      - examples/call-family.md
      - examples/american-basket.md
      - examples/max-call.md
      - examples/portfolio.md
      - examples/cylinder-flow.md
      - examples/pulled-strip.md
      - examples/turing-spots.md
      - examples/two-angles.md
      - examples/drum.md
      - examples/oscillator-chain.md
      - examples/allen-cahn.md
      - examples/aquifer.md
  - Guides:
      - python.md
      - long-runs.md
      - extending.md
  - Reference:
      - reference/problem-files.md
      - reference/formulas.md
      - reference/geometry.md
      - reference/systems.md
      - reference/decisions.md
      - reference/data.md
      - reference/commands.md
      - reference/points-files.md
      - reference/api.md
  - Background:
      - methods.md
      - benchmarks.md
      - paper.md
      - architecture.md
