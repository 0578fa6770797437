"""Puts a stand-in for a vendor's library beneath python-can's real driver class.

The variable LIBRARY names the module here that holds it.
"""

import importlib
import os

importlib.import_module(os.environ["LIBRARY"])
