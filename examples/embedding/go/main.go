// Fit y on x from a CSV file of two columns with a header:  go run . engel.csv
package main

/*
#cgo pkg-config: mvr-static
#include <mvr.h>

// cgo lets no struct hold pointers to Go's memory, so the structs are filled in here.
static int fit(int64_t rows, const double *x, const double *y, double *params, double *se,
               const char **refused, int64_t *row) {
    mvr_data data = {.size = sizeof data, .rows = rows, .x = mvr_rows(x, 1), .y = mvr_rows(y, 1)};
    mvr_result result = {.size = sizeof result, .capacity = 4, .params = params, .se = se};
    mvr_workspace *workspace = mvr_workspace_new();
    int status = mvr_fit(workspace, &data, NULL, &result);
    mvr_workspace_free(workspace);
    *refused = result.refused, *row = result.refused_row;
    return status;
}
*/
import "C"

import (
	"fmt"
	"log"
	"os"
	"strings"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: fit FILE.csv")
	}
	text, err := os.ReadFile(os.Args[1])
	lines := strings.Fields(string(text))
	if err != nil || len(lines) < 2 {
		log.Fatal("cannot read rows from ", os.Args[1])
	}
	x, y := make([]C.double, len(lines)-1), make([]C.double, len(lines)-1)
	for i, line := range lines[1:] {
		if _, err := fmt.Sscanf(line, "%g,%g", &x[i], &y[i]); err != nil {
			log.Fatalf("row %d: %v", i, err)
		}
	}

	var params, se [4]C.double
	var refused *C.char
	var row C.int64_t
	status := C.fit(C.int64_t(len(x)), &x[0], &y[0], &params[0], &se[0], &refused, &row)
	if status != C.MVR_OK {
		log.Fatalf("%s (%s, row %d)", C.GoString(C.mvr_status_message(status)), C.GoString(refused), row)
	}
	for j := range params {
		fmt.Printf("%.17g %.17g\n", params[j], se[j])
	}
}
