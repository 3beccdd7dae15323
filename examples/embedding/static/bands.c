/* A Python module that holds its own copy of mvr:
 *
 *     bands.predict(x, y, new_x) -> [(mean, standard deviation), ...]
 *
 * Each argument is a contiguous buffer of doubles, such as array("d") or a NumPy vector. */
#include <Python.h>
#include <mvr.h>

static int read_vector(PyObject *object, void *address) {
    Py_buffer *view = address;
    if (object == NULL) return PyBuffer_Release(view), 1; /* a later argument was refused */
    if (PyObject_GetBuffer(object, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) != 0) return 0;
    if (view->ndim == 1 && strcmp(view->format, "d") == 0) return Py_CLEANUP_SUPPORTED;
    PyBuffer_Release(view);
    PyErr_SetString(PyExc_TypeError, "each argument must be a vector of doubles");
    return 0;
}

/* This module keeps the GIL, so the callback may look for Ctrl-C directly. */
static int is_interrupted(void *context) {
    (void)context;
    return PyErr_CheckSignals() != 0;
}

static int fit_and_predict(Py_buffer *x, Py_buffer *y, Py_buffer *new_x, double *mean, double *sd) {
    double params[4];
    mvr_data data = {.size = sizeof data, .rows = x->shape[0], .x = mvr_rows(x->buf, 1),
                     .y = mvr_rows(y->buf, 1)};
    mvr_data rows = {.size = sizeof rows, .rows = new_x->shape[0], .x = mvr_rows(new_x->buf, 1)};
    mvr_result fit = {.size = sizeof fit, .capacity = 4, .params = params};
    mvr_options options;
    mvr_options_defaults(&options, sizeof options);
    options.covariance = MVR_COV_NONE;
    options.stop = is_interrupted;
    if (y->shape[0] != x->shape[0]) return MVR_BAD_SIZE;

    mvr_workspace *workspace = mvr_workspace_new();
    int status = workspace ? mvr_fit(workspace, &data, &options, &fit) : MVR_OUT_OF_MEMORY;
    mvr_workspace_free(workspace);
    return status == MVR_OK ? mvr_predict(&fit, &rows, mean, sd) : status;
}

static PyObject *predict(PyObject *module, PyObject *arguments) {
    Py_buffer x, y, new_x;
    PyObject *pairs = NULL;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "O&O&O&", read_vector, &x, read_vector, &y, read_vector, &new_x))
        return NULL;
    Py_ssize_t count = new_x.shape[0];
    double *mean = PyMem_New(double, 2 * count + 1);
    int status = mean ? fit_and_predict(&x, &y, &new_x, mean, mean + count) : MVR_OUT_OF_MEMORY;
    if (status == MVR_OK)
        pairs = PyList_New(count);
    else if (status != MVR_STOPPED) /* which leaves the signal's own exception set */
        PyErr_SetString(PyExc_ValueError, mvr_status_message(status));
    for (Py_ssize_t i = 0; pairs && i < count; i++) {
        PyObject *pair = Py_BuildValue("dd", mean[i], mean[count + i]);
        if (!pair || PyList_SetItem(pairs, i, pair) != 0) Py_CLEAR(pairs);
    }
    PyMem_Free(mean);
    PyBuffer_Release(&x), PyBuffer_Release(&y), PyBuffer_Release(&new_x);
    return pairs;
}

static PyMethodDef methods[] = {
    {"predict", predict, METH_VARARGS, "Fit y on x, and give each new x its mean and deviation."},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "bands", .m_methods = methods};

PyMODINIT_FUNC PyInit_bands(void) { return PyModuleDef_Init(&definition); }
