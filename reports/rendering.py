"""The templates' environment, and the steps that every page and mail goes through."""

import base64
import hashlib
import re
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape
from markupsafe import Markup, escape

from trialpace.records import wording
from trialpace.records.report import InlineImage, MailContent
from trialpace.reports import chart as charts
from trialpace.reports.chart import Chart
from trialpace.reports.document import Document
from trialpace.reports.labels import SEVERITIES
from trialpace.reports.table import Table, html_rows, sort_key, text_table


def _asset(name: str) -> str:
    """Reads a script or a stylesheet, without its indentation and its lines of comment."""
    text = (files("trialpace.reports") / "templates" / name).read_text(encoding="utf-8")
    return re.sub(r"(?m)^ *(//.*\n|/\*.*\*/\n)?", "", text)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("trialpace.reports"),
        autoescape=select_autoescape(["html"]),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )
    scripts = {"script": _asset("page.js"), "what_if_script": _asset("what_if.js")}
    hashes = (base64.b64encode(hashlib.sha256(one.encode()).digest()).decode() for one in scripts.values())
    environment.filters.update(wording.FILTERS, sort_key=sort_key, kind=lambda mark: type(mark).__name__)
    environment.filters.update(text_table=text_table, html_rows=html_rows, without_command=_without_command)
    environment.tests["table"] = lambda detail: isinstance(detail, Table)
    environment.globals.update(
        svg=charts,
        severities=SEVERITIES,
        stylesheet=Markup(_asset("page.css") + _asset("what_if.css")),
        script_hashes=Markup(" ".join(f"'sha256-{one}'" for one in hashes)),
        **{name: Markup(script) for name, script in scripts.items()},
    )
    return environment


def _without_command(message: str) -> str:
    """Drops a remedy's shell command, with its path on the server. It is for the alert, not for a page."""
    return re.sub(r'(?<=\.) [A-Z][^.]*: trialpace .*? --reason "\.\.\."', "", message)


def render(template: str, **context: object) -> str:
    """Fills a template. In one whose name ends in .html, every value is escaped."""
    return _environment().get_template(template).render(context)


def as_page(document: Document) -> str:
    return render("document.html", document=document)


def as_text(document: Document, *, details: bool = True) -> str:
    """Lays a document out for a terminal, with or without its sections' details. It has no charts."""
    return render("document.txt", document=document, details=details).rstrip()


def as_mail(document: Document, gist: str) -> MailContent:
    """Lays a document out as a mail, whose subject has its status, its title and then the `gist`."""
    status = ", ".join(badge.label for badge in document.badges)
    subject = f"[{status}] {wording.one_line(document.title, 60)}: {gist}"
    return render_mail("mail.html", "document.txt", subject, document=document, details=False)


def framed(page: str) -> str:
    """Wraps a page for a notebook, in a frame that keeps its styles and scripts apart from the notebook's."""
    return (
        '<iframe title="trialpace report" sandbox="allow-scripts allow-downloads" '
        f'style="width: 100%; height: 44rem; border: 0" srcdoc="{escape(page)}"></iframe>'
    )


def render_mail(html_template: str, text_template: str, subject: str, **context: object) -> MailContent:
    """Fills a mail's two templates. The HTML gets its styles inline, and shows charts through `embed`."""
    import css_inline

    images: dict[str, InlineImage] = {}

    def embed(shown: Chart) -> str:
        from trialpace.reports.chart_png import png

        picture = png(shown)
        # Clients that thread mails confuse different pictures that share an id.
        content_id = f"{hashlib.sha256(picture).hexdigest()[:16]}@trialpace"
        images[content_id] = InlineImage(content_id=content_id, png=picture)
        return f"cid:{content_id}"

    # Mail libraries and clients decode "=?...?=" in a header, which could bring a line break back.
    subject = wording.one_line(subject).replace("=?", "= ?")
    html = render(html_template, subject=subject, embed=embed, **context)
    return MailContent(
        subject=subject,
        text=render(text_template, **context),
        html=css_inline.inline(html, load_remote_stylesheets=False),
        images=tuple(images.values()),
    )
