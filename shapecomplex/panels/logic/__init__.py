"""All that a module does, without a widget. The console calls it, and so does the panel.

Each class adds one job to the one before: subjects, viewing, fitting, and what one module has.
"""
