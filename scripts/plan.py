"""`blr-keras plan`, for a checkout."""

from launch import launch

if __name__ == "__main__":
    launch("plan")
