"""Labels in the forms that particular tools export: labelme, COCO, CVAT, a file per class."""
