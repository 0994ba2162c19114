name: blr-keras
display_name: blr_keras
categories: [Annotation, Segmentation]
contributions:
  commands:
    - id: blr-keras.controls
      title: Segment from a few painted slices
      python_name: blr_keras.viewer.panel.controls:Controls
  widgets:
    - command: blr-keras.controls
      display_name: Segment from a few painted slices
