"""`blr-keras measure`, for a checkout."""

from launch import launch

if __name__ == "__main__":
    launch("measure")
