"""Tables of text and spreadsheets: their dialect, cells and layout."""
