site_name: unfolded-bp
site_description: Deep-unfolded MIMO detection and 5G slot reception in PyTorch
use_directory_urls: false # so that the built site also opens from a folder
exclude_docs: hooks/
watch: [unfolded_bp, examples, CHANGELOG.md]

nav:
  - First steps: index.md
  - Installing: install.md
  - How to:
      - how-to/reproduce.md
      - how-to/train.md
      - how-to/add-a-layer.md
      - how-to/compare.md
      - how-to/my-channels.md
      - how-to/receive-a-slot.md
      - how-to/decode-a-recording.md
      - how-to/cluster.md
  - Results:
      - results/paper.md
      - results/detectors.md
      - results/published.md
      - results/receivers.md
      - results/real-slots.md
      - results/speed.md
      - results/method.md
  - How it works:
      - algorithms.md
      - channel-layers.md
      - training.md
      - devices.md
      - architecture.md
  - Reference:
      - presets.md
      - configuration.md
      - api.md
      - docstrings.md
      - channels.md
      - recordings.md
      - formats.md
      - glossary.md
      - Changelog: changelog.md

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/hooks/typeset.py]
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/doctests.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            docstring_section_style: list
            # One entry may explain several arguments, as `snr_db, seed: ...` does.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
