"""Why a cell has no plan, or no proof."""
