"""``python -m robustopt``."""

from robustopt.cli import main

if __name__ == "__main__":
    main()
