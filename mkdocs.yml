site_name: blr_keras
site_description: Segment a whole video or volume from a few labelled slices, with reversible Keras layers
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: /examples/

nav:
  - Home: index.md
  - Tutorials:
      - A clip from three masks: tutorials/clip.md
      - A scan to a table and a mesh: tutorials/scan.md
      - The layers in your own model: tutorials/layers.md
  - Segmenting:
      - Paint and correct in napari: viewer.md
      - Bring your labels: labels.md
      - Read and write formats: data.md
      - Train: training.md
      - Use a model on the next scan: next-scan.md
      - Add SAM 2.1: teacher.md
      - Train on many volumes: folders.md
      - Predict large inputs: large-inputs.md
      - Find, repeat and resume results: results.md
      - Count and measure objects: measure.md
      - Score masks: scores.md
  - Building models:
      - Use the layers: keras.md
      - Choose a block: blocks.md
      - Serve and scale: serving.md
      - Split a volume among devices: sharding.md
      - Run on a GPU: gpu.md
  - Background:
      - How it works: how-it-works.md
      - Accuracy: accuracy.md
      - Memory and speed: performance.md
  - Reference:
      - Commands: reference/commands.md
      - Python: reference/python.md
      - Changelog: changelog.md
      - Contributing: contributing.md

theme:
  name: material
  font: false  # The site then loads nothing from elsewhere.
  features: [navigation.sections, navigation.footer, content.code.copy]

extra:
  generator: false

extra_css: [style.css]

hooks: [scripts/docs/hooks.py]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            extensions: [scripts/docs/doctests.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options: {warnings: false}
