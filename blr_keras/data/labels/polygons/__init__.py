"""Labels that annotation tools save as JSON: labelme and COCO."""
