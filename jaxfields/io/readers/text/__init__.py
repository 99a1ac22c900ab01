"""Text as people, spreadsheets and instruments save it."""
