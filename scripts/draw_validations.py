"""Draw docs/figures/NAME.png again from each validation's stored result."""

from comerc.audit.drawing import image_bytes, journal_style
from comerc.audit.validations import VALIDATIONS, read_validation
from comerc.bundled import own_archive
from comerc.files import write_atomically

if __name__ == "__main__":
    for name, planned in VALIDATIONS.items():
        if planned.figure and (result := read_validation(own_archive(), name).result):
            with journal_style():
                content = image_bytes(planned.figure(result["details"]), "png")
            write_atomically(own_archive() / f"docs/figures/{name}.png", content, overwrite=True)
