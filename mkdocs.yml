site_name: xneuro
site_description: Neuroscience recordings as lazy, labelled xarray datasets
site_dir: build/site
use_directory_urls: false
exclude_docs: "/_site/*.py\n__pycache__/"
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, notebooks, xneuro]
hooks: [docs/_site/hooks.py]
extra_css: [_site/style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site loads nothing from the internet.
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: teal

markdown_extensions:
  - tables
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false # An engine's options are not in its class's signature.
              warn_missing_types: false
            docstring_section_style: list
            heading_level: 2
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# docs/_site/hooks.py makes index.md, changelog.md, contributing.md, tutorials/ and api/.
nav:
  - Start:
      - Overview: index.md
      - getting-started.md
      - coming-from.md
      - how-do-i.md
  - Tutorials:
      - tutorials.md
      - tutorials/eeg_evoked_response.md
      - tutorials/night_of_sleep.md
      - tutorials/place_cells.md
      - tutorials/tdt_evoked_response.md
      - tutorials/rcs_packet_loss.md
      - tutorials/enobio_in_1401_time.md
      - tutorials/cluster_and_cloud.md
  - Concepts:
      - data-model.md
      - time.md
      - gaps.md
      - laziness.md
      - roles.md
  - Formats:
      - formats/axona.md
      - formats/brainvision.md
      - formats/danalyzer.md
      - formats/edf.md
      - formats/eeglab.md
      - formats/enobio.md
      - formats/rcs.md
      - formats/spike2.md
      - formats/tdt.md
      - formats/hypnogram.md
      - formats/bids.md
      - limits.md
  - Analysis:
      - operations.md
      - events.md
      - spikes.md
      - position.md
      - sleep.md
      - rcs-analyses.md
      - synchronisation.md
      - plots.md
      - viewer.md
  - Saving:
      - zarr.md
      - nwb.md
      - edf-export.md
      - handover.md
      - pynapple.md
      - spikeinterface.md
      - yasa.md
      - clusters.md
  - Reference:
      - api/functions.md
      - api/classes.md
      - api/engines.md
      - api/simulators.md
      - command-line.md
  - Project:
      - changelog.md
      - benchmarks.md
      - contributing.md
      - architecture.md
