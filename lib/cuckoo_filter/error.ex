defmodule CuckooFilter.Error do
  @moduledoc """
  Raised by the functions of `CuckooFilter` that end in `!`. `:reason` is what the twin
  without `!` returns in `{:error, reason}`.
  """

  defexception [:reason, :action, :explanation]

  @type t :: %__MODULE__{
          reason: :cuckoo_filter.reason(),
          action: String.t(),
          explanation: String.t() | nil
        }

  @impl true
  @spec message(t) :: String.t()
  def message(%__MODULE__{reason: reason, action: action, explanation: explanation}),
    do: "could not #{action}. #{explanation || CuckooFilter.format_error(reason)}"
end
