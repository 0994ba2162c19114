# Python packages come from the first python3 on PATH: run `make test` once, then
#   PATH="$PWD/.venv/bin:$PATH" bazel test //...
load("@rules_python//python:defs.bzl", "py_binary", "py_library", "py_test")

py_library(
    name = "blr_keras_lib",
    srcs = glob(["blr_keras/**/*.py"]),
    imports = ["."],
    visibility = ["//visibility:public"],
)

py_library(
    name = "benchmarking",
    srcs = glob(["scripts/benchmarking/*.py"]) + [
        "scripts/__init__.py",
        "scripts/launch.py",
    ],
    deps = [":blr_keras_lib"],
)

[py_binary(
    name = script,
    srcs = ["scripts/%s.py" % script],
    imports = ["scripts"],
    legacy_create_init = False,
    deps = [":benchmarking"],
) for script in [
    "accuracy",
    "benchmark",
    "compare_blocks",
    "demo",
    "evaluate",
    "example_2d",
    "export",
    "figure_1",
    "plan",
    "predict",
    "table_3",
    "train",
]]

[py_test(
    name = part.replace("test_", "").replace(".py", "") + "_test",
    size = "large",
    srcs = glob(["tests/**/*.py"]),
    args = ["tests/" + part],
    data = glob([
        "docs/*.md",
        "scripts/*.py",
        "tests/fixtures/**",
    ]) + [
        "README.md",
        "pyproject.toml",
    ],
    legacy_create_init = False,
    main = "tests/run_pytest.py",
    deps = [":benchmarking"],
) for part in [
    "cli",
    "conformance",
    "data",
    "evaluation",
    "inference",
    "layers",
    "models",
    "ops",
    "training",
    "test_accuracy.py",
    "test_docs.py",
    "test_saved_formats.py",
]]
