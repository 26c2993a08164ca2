defmodule CuckooFilter.Error do
  @moduledoc """
  Raised by the functions of `CuckooFilter` that end in `!`. `:reason` is what the twin
  without `!` returns in `{:error, reason}`.
  """

  defexception [:reason, :action]

  @type t :: %__MODULE__{reason: :cuckoo_filter.reason(), action: String.t()}

  @impl true
  @spec message(t) :: String.t()
  def message(%__MODULE__{reason: reason, action: action}),
    do: "could not #{action}. #{CuckooFilter.format_error(reason)}"
end
