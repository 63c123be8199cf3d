"""From a `Design` to a `Fitted`. Every model ends as weighted least squares."""
