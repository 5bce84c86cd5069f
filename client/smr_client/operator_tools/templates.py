"""Fill in one of the HTML templates beside this file."""

from smr_client.operator_tools.quoting import QUOTATION
from smr_common.runtime.display import printable, when


def render(template: str, **values: object) -> str:
    """Every value is escaped, and its control characters are spelt out."""
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"when": when, "count": "{:,}".format, "split_at_quotations": QUOTATION.split}
    return environment.get_template(template).render(values)
