site_name: jaxfields
site_description: Simulate anisotropic fractal random fields and fit them to data, in JAX
extra_css: [wide.css]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: "*.py"
hooks: [docs/reference.py, docs/notebooks.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/reference.py:FenceExamples"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            docstring_options: { warnings: false }
nav:
  - Start: index.md
  - Notebooks:
      - notebooks/gallery.md
      - notebooks/turning_bands.md
      - notebooks/fitting.md
      - notebooks/posterior.md
      - notebooks/learning.md
      - notebooks/inverse_problem.md
      - notebooks/blur_and_noise.md
  - Guides:
      - guides/choosing-a-model.md
      - guides/rough-surface.md
      - guides/bone-study.md
      - guides/spots.md
      - guides/axes.md
      - guides/local-model.md
      - guides/terrain.md
      - guides/phantoms.md
      - guides/series.md
      - guides/look-alikes.md
      - guides/training-set.md
      - guides/many-devices.md
      - guides/warnings.md
  - Methods:
      - conventions.md
      - methods/models.md
      - methods/spectra.md
      - methods/roughness.md
      - methods/fitting.md
      - methods/likelihood.md
      - methods/orientation.md
      - methods/textures.md
      - methods/sampling.md
      - methods/spectral.md
      - methods/turning-bands.md
      - methods/exact.md
      - methods/points.md
      - methods/unbounded.md
      - methods/conditioning.md
      - methods/local.md
      - methods/benchmarks.md
  - Reference:
      - reference.md
      - commands.md
      - files.md
      - saved-models.md
      - ensembles.md
      - from-pyafbf.md
      - changes.md
      - contributing.md
      - architecture.md
