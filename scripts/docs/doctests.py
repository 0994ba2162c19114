"""An extension of Griffe, which reads the docstrings for the site: their examples become code."""

import re
from typing import Any

import griffe


class FenceExamples(griffe.Extension):
    """Puts each paragraph that starts with `>>>` between Markdown's fences."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            fenced = r"```pycon\n\g<0>\n```"
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", fenced, obj.docstring.value)
