"""A run as printed text, image files and an HTML page."""

from ..results import hooks
from .page import first_screen, write_report

hooks.write_report, hooks.first_screen = write_report, first_screen
