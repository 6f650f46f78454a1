"""From sheets to a row for each ticker: holdings, facts about assets, and quotes."""
