# `make docs` builds the site in site/. It fetches nothing, when it is built or when it is read.
site_name: otfs-jax
site_description: A fast, exact and differentiable OTFS receiver in JAX
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  *.toml
  __pycache__/
watch: [otfs_jax]
hooks: [docs/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Tasks:
      - Model a channel: channels.md
      - Shape the pulses: pulses.md
      - Add real hardware: hardware.md
      - Detect and estimate: receivers.md
      - Find and predict paths: sensing.md
      - Train a receiver: training.md
      - Add a code: coding.md
      - Use several antennas: antennas.md
      - Compare waveforms: waveforms.md
      - Decode a recording: recordings.md
      - Read and write files: file-formats.md
      - Build your own receiver: own-receivers.md
      - Plug in a whole receiver: receiver-contract.md
      - Simulate your own channel: how-to/own-channel.md
      - Sweep and draw for print: how-to/sweep.md
      - Bring a NumPy baseline: how-to/numpy-baseline.md
      - Train with dropout and metrics: how-to/dropout-and-metrics.md
      - Train an unrolled detector: how-to/unrolled-detector.md
      - Train a denoiser: how-to/convolutional-denoiser.md
      - Write a training loop: how-to/own-training-loop.md
      - Use all cores and devices: devices.md
      - Run the commands: commands.md
      - Upgrade: upgrading.md
  - Background:
      - Conventions: conventions.md
      - The method: method.md
      - Glossary: glossary.md
  - Reference:
      - Overview: reference/index.md
      - reference/frames.md
      - reference/pilots.md
      - reference/channels.md
      - reference/hardware.md
      - reference/equalizers.md
      - reference/detectors.md
      - reference/estimators.md
      - reference/sensing.md
      - reference/coding.md
      - reference/simulation.md
      - reference/training.md
      - reference/recordings.md
      - reference/plots.md
      - reference/runtime.md
  - Results:
      - Error rates: results.md
      - With a code: results-coded.md
      - Against other waveforms: results-waveforms.md
      - With real hardware: results-hardware.md
      - Pulses and paths: results-sensing.md
      - What learning gains: results-learning.md
      - Speed: results-speed.md
  - Architecture: architecture.md

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as GitHub's.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      # Also split at underscores and dots, so that "noise" finds `snr_to_noise_var`.
      separator: '[\s\-_.,:()\[\]=]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py:Reference]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "^__call__$", "^__matmul__$"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
