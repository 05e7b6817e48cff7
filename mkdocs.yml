site_name: pyro-daoden
site_description: Learn governing equations from noisy, gappy time series with Pyro
use_directory_urls: false  # so that site/index.html opens from the disk

nav:
  - Home: index.md
  - First steps:
      - Getting started: getting-started.md
      - Which call to use: choosing.md
      - Coming from PySINDy or Stan: coming-from.md
  - Guides:
      - Data: data.md
      - Your own equations: equations.md
      - Doses, totals and errors: experiments.md
      - Discovering equations: discovery.md
      - Checking a fit: checking.md
      - Forecasts: forecasts.md
      - ArviZ: arviz.md
      - Plots: plots.md
      - Filtering: filtering.md
      - Noise: noise.md
      - Posteriors: posteriors.md
      - Networks: networks.md
      - Extending the model: extending.md
      - The model in Pyro: pyro.md
      - Long runs and saved files: running.md
      - Command line: cli.md
      - Troubleshooting: troubleshooting.md
  - How it works:
      - The model: model.md
      - How a fit is computed: fitting.md
      - Choosing an objective: objectives.md
      - Departures from the paper: paper.md
  - Tutorials:
      - Overview: tutorials.md
      - tutorials/1_svi_loop.md
      - tutorials/2_objectives.md
      - tutorials/3_predictive_checks.md
      - tutorials/4_stochastic_system.md
      - tutorials/5_own_field.md
      - tutorials/6_real_measurements.md
      - tutorials/7_plain_pyro.md
      - tutorials/8_epidemic.md
      - tutorials/9_forced_oscillator.md
      - tutorials/10_hierarchical.md
      - tutorials/11_three_posteriors.md
      - tutorials/12_discovery.md
      - tutorials/17_missing_term.md
      - tutorials/13_own_guide.md
      - tutorials/14_outcomes.md
      - tutorials/15_pendulum_film.md
      - tutorials/16_repeated_doses.md
  - Benchmarks:
      - Results: benchmarks.md
      - benchmarks/setup.md
      - benchmarks/paper.md
      - benchmarks/discovery.md
      - benchmarks/equations.md
      - benchmarks/networks.md
      - benchmarks/posteriors.md
      - benchmarks/checks.md
      - benchmarks/measurements.md
      - benchmarks/speed.md
  - Reference:
      - The public interface: reference.md
      - API reference: api.md
      - Glossary: glossary.md
      - How the code is laid out: layout.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: /tools/
hooks: [docs/tools/hooks.py]
watch: [tutorials, pyro_daoden]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:  # options that pass through **options have no place in the signature
              warn_missing_types: false
              warn_unknown_params: false
            filters: public
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences:
      custom_fences:  # GitHub reads a ```math fence too
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic}}

extra_javascript:  # the reader's browser fetches this; the build does not
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js
