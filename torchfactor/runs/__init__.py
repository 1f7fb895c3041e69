"""Tasks, the run folder, TensorBoard, progress and reports."""
