site_name: fem_adjoint_fp
site_description: Fokker–Planck equations, optimal control, mean-field games and crowd flow in Firedrake
site_dir: build/manual
use_directory_urls: false # so that the site also opens from its files
exclude_docs: site/*.py
watch: [README.md, demos, fem_adjoint_fp]

theme:
  name: material
  font: false # nothing is fetched from elsewhere
  palette: {primary: teal, accent: deep orange}
  icon: {logo: material/chart-bell-curve}
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site/style.css]

hooks: [docs/site/repository.py, docs/site/formulas.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # the source is read, so Firedrake is not needed
            docstring_options:
              warn_unknown_params: false # one entry may describe several arguments
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - installation.md
  - gallery.md
  - notation.md
  - Tutorial:
      - tutorial/density.md
      - tutorial/hamiltonian.md
      - tutorial/game.md
  - Recipes:
      - recipes/escape.md
      - recipes/steady-state.md
      - recipes/drift-from-data.md
      - recipes/drawing.md
      - recipes/mesh-size.md
  - Posing a problem:
      - hamiltonians.md
      - boundaries.md
      - meshes.md
      - control.md
      - games.md
      - crowds.md
      - gradients.md
      - paths.md
  - Running it:
      - time-stepping.md
      - paraview.md
      - restart.md
  - Evacuations:
      - evacuation.md
      - floor-plans.md
      - scenarios.md
      - validation.md
  - How it works:
      - method.md
      - schemes.md
      - accuracy.md
      - performance.md
  - Interface:
      - interface.md
      - interface/generators.md
      - interface/models.md
      - interface/solvers.md
      - interface/conditions.md
      - interface/files.md
      - interface/errors.md
  - Extending it:
      - adding-a-scheme.md
      - layout.md
