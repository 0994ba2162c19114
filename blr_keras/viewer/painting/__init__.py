"""What is painted: classes, strokes, their undo history, and labels as files."""
