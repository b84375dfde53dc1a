"""The window, which runs in a process of its own. No other package imports Qt."""

import os

# pyqtgraph would load the binding that this names, which the user may have set for other programs.
os.environ["PYQTGRAPH_QT_LIB"] = "PySide6"
