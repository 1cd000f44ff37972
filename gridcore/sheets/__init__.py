"""CSV files as spreadsheets save them, and CSV that spreadsheets can open safely."""

from gridcore.sheets.profiles import Profiles, read_profiles
from gridcore.sheets.sheet import Row, Sheet, read_sheet
from gridcore.sheets.writing import write_csv
